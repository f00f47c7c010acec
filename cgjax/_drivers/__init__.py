"""What turns the loops of `_core`. There is a driver for each kind of call, and its files are best read in this order.

Under `jit` and `vmap`:   compiled, batching, pool
An eager call:            eager, loop, solving, and then placement, stepped, costs, supervisor
An eager `multistart`:    shares, and then threads or mesh
"""
