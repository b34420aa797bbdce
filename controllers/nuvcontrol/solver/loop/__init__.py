"""The compiled step of a closed loop, and the state that it works on."""
