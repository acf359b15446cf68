"""Finds the workers and runs rounds on them. It knows nothing of ALS.

team          what a trainer calls: one round's result, whatever fails meanwhile
round         fans out, waits until the answers are enough, and cancels the rest
courier       one seat's requests and uploads
schemes/      how a product becomes requests, and how their answers become its result
policy/       who sits where and when a round is over, as functions with no I/O and no clock
seats         the plain values that all of the above pass around
membership/   which workers exist, and what state each is in
transport/    HTTP to a worker
"""
