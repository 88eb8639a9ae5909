"""Typed requests, one for each command, and `dispatch.carry_out`, which executes any of them.

Nothing here parses a command line, prints or exits. Only `execution` imports numerical libraries,
so that a request can be described and built quickly.
"""
