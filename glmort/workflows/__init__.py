"""The steps by which the command joins the other packages. They take values, not options."""
