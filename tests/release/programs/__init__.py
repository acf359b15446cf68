"""Programs that run on a released `coded_als`. They may use only what that release has."""
