"""Find the modes, choose the components, and tune the moves."""
