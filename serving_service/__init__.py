"""A replica: it follows a master, and answers the serving routes with or without it.

supervisor   the first process, which starts the serving processes and runs the follower
process      the start of one serving process
follower     copies the master's log and its named models into the replica's folder
log_copy     its copy of the log
folder       that folder, through which the follower and the serving processes talk
store        the models of one serving process
app          its routes, and the writes that it passes on to the master
"""
