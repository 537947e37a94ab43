"""All compiled code: loops that numba vectorises across matrices or signals. Private."""
