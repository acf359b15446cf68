"""The libraries that `coded_als` and the services share. They may change in any release.

They live here and not in `common`, because a user's own `common.py` would shadow that package.
"""
