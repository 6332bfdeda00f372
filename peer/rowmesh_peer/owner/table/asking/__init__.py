"""From the words of an analyst, or of a plan, to the `Selection` that the owners are asked for.

Start at `choices`. `formulas` reads a formula, and `expressions` a condition or a transformation.
No text is ever run as code.
"""
