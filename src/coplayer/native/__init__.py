"""What compiled code needs from Numba: the disk cache, calls by address, random numbers and a hash table.

These modules alter Numba or NumPy. Each gain was measured by switching that one off, with Numba 0.68.1. Compile times
are CPU seconds from an empty cache to the first decision of `potmmcp` in predator-prey-2. The first four are from an
AMD EPYC, and the rest from a slower x86 without those four.

    inference                 An operation's type is resolved once. Compiles in 26 s, not 35.
    lowering                  Indexing, slices and `range` get short LLVM code. 26 s, not 31.
    pipeline                  Passes that kernels do not need are left out. 26 s, not 30.
    optimising                The loops of the search and the filter are not unrolled. 26 s, not 28.
    references                Large records are passed by reference. 64 s, not 96, and 18% more simulations.
    symbols                   A shared helper is compiled once, and called by symbol. 64 s, not 79.
    linking                   A helper gets no machine code or dispatcher of its own. 64 s, not 78.
    indexing                  A variable index is not tested for its sign. 3% to 14% more simulations.
    python_step               A Python `step` is called through the C API. 2.5 times the simulations in Tiger.
    fast_generator            Python code draws from the compiled code's stream. 44% more simulations in Tiger.
    calls                     Kernels and Python are called by address, so one search serves all games.
    compiler                  Kernels run without Numba's runtime, which records by reference need.
    step_traces               A bit generator's functions are replaced, so the filter can change one draw of a game.
    cache                     Machine code is cached by all its sources. Numba's own cache would reuse stale code.
    objects.generator_memory  Generators are seeded and watched in place. 11 µs a step, not 300.
    model.networks.products   The matrix product uses LLVM's vector types. 1.3 to 2.9 times as fast as Numba's loops.
    model.networks.blocks     64 floats are one value. The first layer is twice as fast.

`requirements`, `self_test` and `objects.generator_memory` refuse a library that behaves differently. Run the tests when
you upgrade Numba, NumPy or PyTorch.
"""

from coplayer.native.requirements import require_usable_numba

require_usable_numba()
