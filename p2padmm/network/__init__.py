"""ZeroMQ sockets and the asyncio driver."""
