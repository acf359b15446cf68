from common.launch import launch

if __name__ == "__main__":
    launch("worker_service.settings:WorkerSettings", "worker_service.app:create_app")
