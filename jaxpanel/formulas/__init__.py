"""From a formula and a panel to equations, instruments and their arrays."""
