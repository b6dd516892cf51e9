"""FastMCP's proxy in front of a command: `fastmcp_proxy.py stdio|PORT COMMAND...`."""

import sys

from fastmcp.client.transports import StdioTransport
from fastmcp.server import create_proxy


def main(address: str, command: list[str]) -> None:
    proxy = create_proxy(StdioTransport(command[0], command[1:]))
    if address == "stdio":
        proxy.run(show_banner=False, log_level="ERROR")
    else:
        proxy.run("http", host="127.0.0.1", port=int(address), show_banner=False, log_level="ERROR")


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
