import os

from common.launch import launch

if __name__ == "__main__":
    # The master calls only plain HTTP, and aiohttp would take 0.1 s to load the system's CAs.
    os.environ["SSL_CERT_FILE"] = os.devnull
    launch("master_service.settings:MasterSettings", "master_service.api.app:create_own_app")
