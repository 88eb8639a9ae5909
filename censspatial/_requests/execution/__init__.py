"""The work of each request. It holds no statistics: it calls the library, and writes files."""
