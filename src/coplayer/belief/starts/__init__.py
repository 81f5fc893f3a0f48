"""First states for an observation that hardly any draw matches, such as a hand of cards or a scattered map.

A start is known by the random numbers that make it. Those of a near miss are changed, one at a time, until it fits, and
real-valued parts are solved for by Gauss-Newton steps. Metropolis's rule then spreads copies of it over all that the
observation leaves open. None of this needs any knowledge of the state.
"""
