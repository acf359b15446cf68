from common.launch import launch

if __name__ == "__main__":
    launch("master_service.settings:MasterSettings", "master_service.api.app:create_app")
