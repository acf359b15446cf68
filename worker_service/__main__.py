from common.resources import cap_threads
from common.service import serve
from worker_service.settings import WorkerSettings


def main() -> None:
    settings = WorkerSettings.from_environment()
    cap_threads(settings.threads)
    from worker_service.app import create_app  # loads NumPy, so only after the cap

    serve(create_app(settings), settings)


if __name__ == "__main__":
    main()
