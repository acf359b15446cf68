"""Chooses how to spread a job over the workers. Only `speed` looks at the machine.

planner      the entry points: a plan, the nearest possible one, or the reason for a refusal
inputs       `Workload` and `ClusterSpec`, which describe the job and the workers
choice       compares the estimates of the three schemes below
columns      the column code
entangled    the paper's entangled code; `partitions` prices each way to cut D
replicated   replicated blocks of rows
estimate     the times that all schemes share; `costs` has the constants
"""
