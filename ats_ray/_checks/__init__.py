"""An error estimate that needs no exact solution.

Linearise the equation about the network v, with a = ∂/∂u and b = ∂/∂grad of its drift and source terms. Along paths X
of drift b, and with D = exp ∫a dt,

    u − v = E[ D·(data − v)(X at the end) + ∫ D·residual(v) dt ].

This is one Newton step from v, and exact for a linear equation whatever v is. Every term is as small as v's error,
and so are the estimate's noise and its time step's bias.
"""
