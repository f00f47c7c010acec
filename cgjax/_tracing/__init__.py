"""Users' functions as jaxprs, so that compiled code can be reused and is never stale.

Read `staging.py` first. It rests on `keys`, `snapshots`, `lifting` and `jaxprs`, and `objective` and `plugins` use it.
"""
