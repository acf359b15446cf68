"""A replica: it follows a master, and answers the serving routes with or without it.

supervisor   the first process, which starts the serving processes and runs the follower
process      the start of one serving process
follower     copies the master's log and its named models into the replica's folder
log_copy     its copy of the log
folder       that folder, through which the follower and the serving processes talk
store        the models of one serving process
outbox       the deferred events, which wait for the master
handover     hands those over
app          its application and its probes
writes       the routes that go on to the master, or into the outbox
peers        the routes by which a new replica starts from this one
"""
