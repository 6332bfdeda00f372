"""Solve linear equations whose rows belong to different parties."""
