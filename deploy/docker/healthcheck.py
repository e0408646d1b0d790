"""Succeed if the service in this container is ready."""

import http.client
import os
import sys

port = int(os.environ["DBSMOOTH_HTTP"].rpartition(":")[2])
connection = http.client.HTTPConnection("127.0.0.1", port, timeout=4)
try:
    connection.request("GET", "/readyz")
    response = connection.getresponse()
except OSError as error:
    sys.exit(f"no answer on port {port}: {error}")
print(response.read().decode())
sys.exit(response.status != 200)
