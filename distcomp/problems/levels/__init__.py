"""The links of a problem's chain: the protocol, users' callables, outer functions, constraints."""
