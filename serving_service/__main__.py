import signal
import sys

if __name__ == "__main__":
    # A container's first process ignores SIGTERM unless it has a handler, and imports take a while.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))

    from serving_service.supervisor import main

    main()
