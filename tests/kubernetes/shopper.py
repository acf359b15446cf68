"""Runs in a pod, as a shop would: it asks for recommendations without pause, and never retries."""

import http.client
import json
import os
import sys
import time


def main():
    headers = {"authorization": f"Bearer {os.environ['TOKEN']}", "content-type": "application/json"}

    # Three connections stay open, and the fourth is new each time.
    connections = [http.client.HTTPConnection(sys.argv[1], 8000, timeout=30) for _ in range(4)]
    while True:
        for _ in range(5):
            for connection in connections:
                try:
                    connection.request(
                        "POST", "/v1/models/shop/recommend", '{"users": ["42"]}', headers
                    )
                    answer = connection.getresponse()
                    body = answer.read()
                    if answer.status != 200 or not json.loads(body)["results"][0]:
                        print("failed", answer.status, body, flush=True)
                except (OSError, http.client.HTTPException) as error:
                    print("failed", repr(error), flush=True)
                    connection.close()
                time.sleep(0.02)
            connections[-1].close()
        print("asked", flush=True)


if __name__ == "__main__":
    main()
