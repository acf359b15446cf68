"""The queue of jobs: admitting them, running them, and keeping their records and checkpoints."""
