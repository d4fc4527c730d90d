"""Every stored state, and the migrations between format versions."""
