"""The metrics that only a worker has."""

from prometheus_client import Counter, Gauge, Histogram

from common.middleware import SECONDS_BUCKETS

KERNEL_SECONDS = Histogram(
    "coded_als_kernel_seconds", "Time to compute an answer.", buckets=SECONDS_BUCKETS
)
ABANDONED = Counter("coded_als_abandoned_tasks", "Work given up because the master had enough.")
MEMORY = Gauge("coded_als_share_bytes", "Memory that shares hold.")
PEER_BYTES = Counter("coded_als_peer_bytes", "Shards of factors fetched from other workers.")
_BYTES = Counter("coded_als_bytes", "Frames of arrays, to and from callers.", ["direction"])
BYTES_RECEIVED, BYTES_SENT = _BYTES.labels("received"), _BYTES.labels("sent")
