import sys

from common.errors import Problem
from common.resources import cap_threads
from common.service import serve
from master_service.settings import MasterSettings


def main() -> None:
    settings = MasterSettings.from_environment()
    cap_threads(settings.threads)
    from master_service.api.app import create_app  # loads NumPy, so only after the cap

    try:
        app = create_app(settings)
    except Problem as problem:
        sys.exit(f"error: {problem}")
    serve(app, settings)


if __name__ == "__main__":
    main()
