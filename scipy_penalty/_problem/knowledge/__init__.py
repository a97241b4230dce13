"""What is known of the user's functions: the variables' scales, and each row's noise.

`record.Knowledge` holds it, as ``problem.known``, for everyone to read. Only the other modules of
this folder measure it and write it there.
"""
