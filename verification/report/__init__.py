"""Renderers. They read the records that results give, and compute nothing."""
