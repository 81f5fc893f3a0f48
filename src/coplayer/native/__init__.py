"""What compiled code needs from Numba: the disk cache, calls by address, random numbers and a hash table."""
