"""A game and the policies that play it, as one POMDP that is stepped in lanes. `interface` is the way in."""
