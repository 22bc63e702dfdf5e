"""The control scripts of a netlist, as far as they only compute.

Shem follows a script's loops and variables itself. ngspice is given one command at a time, which has passed `grammar`
after its variables were expanded, and so never sees the user's own text.
"""
