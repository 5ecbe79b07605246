"""The tables and figures of Craiu and Di Narzo (arXiv:0903.5292), reproduced."""
