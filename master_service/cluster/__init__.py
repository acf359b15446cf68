"""Finds the workers and runs rounds on them. It moves arrays, and knows no model family.

coordinator   runs a round: fans out, waits for enough answers, and repeats it if it fails
slot_client   the requests and uploads for one worker of a plan, which `link` sends over HTTP
transport     the sockets under `link`
schemes/      how a product becomes requests, and how their answers become its result
policy/       which worker fills which slot, and when a round is over, with no I/O and no clock
values        the plain values that all of the above pass around
membership/   which workers exist, and what state each is in
"""
