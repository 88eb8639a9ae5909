"""The five fitting methods. Each is an ``init`` and a ``step`` over a typed state."""
