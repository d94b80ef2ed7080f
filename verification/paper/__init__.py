"""Erdogan and Lord's paper, claim by claim: what `sdeverify paper` runs."""
