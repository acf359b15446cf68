"""The cluster's decisions, as functions of state and time. Nothing here waits or sends."""
