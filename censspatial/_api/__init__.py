"""The objects that users hold. They only pass calls to the layers below."""
