"""The self-similar profile with the tail 1 − F ~ s^(−1/2). It takes a few seconds.

python docs/examples/fat_tail.py       # or under mpirun
"""

import eqfree_mpi as ef

result = ef.self_similar(ef.BurgersLevy(rho=0.5), method="newton", tol=1e-3)
print(result.beta, result.error_estimate)
result.save("profile.h5", overwrite=True)
