"""Finds the workers and runs rounds on them. It moves arrays, and knows no model family.

team          runs a round: fans out, waits for enough, and repeats it whatever fails meanwhile
courier       one seat's requests and uploads, which `link` sends over HTTP
schemes/      how a product becomes requests, and how their answers become its result
policy/       who sits where and when a round is over, as functions with no I/O and no clock
seats         the plain values that all of the above pass around
membership/   which workers exist, and what state each is in
"""
