"""The density of a Lennard-Jones liquid at a given pressure and temperature, from LAMMPS.

The coarse state is the density alone. A realization is 108 atoms, melted at that density. In a
burst they move under a thermostat, while Berendsen's barostat nudges the box towards the pressure.

    mpirun -n 2 eqfree run --resume docs/examples/liquid.py

It takes about twenty seconds on two cores, and needs `lmp`, from Debian's package lammps.
"""

import numpy as np

import eqfree_mpi as ef

ATOMS, STEP = 108, 0.005
FORCES = f"""
pair_style lj/cut 2.5
pair_coeff * * 1 1
pair_modify tail yes
neigh_modify every 1 delay 0 check yes
timestep {STEP}
fix motion all nve
fix heat all langevin $T $T 0.5 {{seed}} zero yes
"""
MELT = f"""
lattice fcc ${{density}}
region box block 0 3 0 3 0 3
create_box 1 box
create_atoms 1 box
mass 1 1
velocity all create $(2*v_T) {{seed}}
{FORCES}
run 700
"""
GO_ON = "read_restart atoms\n" + FORCES
BURST = """
fix squeeze all press/berendsen iso $P $P 1 modulus 12
run ${steps}
write_restart atoms
print "$(density)" file density.txt
"""


class Liquid(ef.Model):
    burst_time = 1.5

    def __init__(self, temperature=1.5, pressure=2.0):
        self.temperature, self.pressure = temperature, pressure

    def initial_state(self):
        return [0.7]

    def admissible(self, state):
        return np.clip(state, 0.5, 0.85)

    def lift(self, state, particles, random):
        """LAMMPS takes a while to start, so the melting waits for the first burst."""
        return state[0], None

    def evolve(self, realization, time, random):
        density, atoms = realization
        values = {"density": density, "T": self.temperature, "P": self.pressure}
        values["steps"] = round(time / STEP)
        command = ["lmp", "-in", "script", "-log", "none"]
        command += [word for name, value in values.items() for word in ("-var", name, value)]
        inputs = {"script": (GO_ON if atoms else MELT) + BURST, "atoms": atoms or b""}
        # One process needs no network, and Open MPI starts sooner if it looks for none.
        alone = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
        with ef.run_program(
            command, random=random, inputs=inputs, time_limit=600, env=alone
        ) as run:
            return float((run.folder / "density.txt").read_text()), (
                run.folder / "atoms"
            ).read_bytes()

    def restrict(self, realization):
        return [realization[0]]


if __name__ == "__main__":
    result = ef.fixed_point(Liquid(), particles=ATOMS, tol=1e-2, retries=1, output="liquid.h5")
    assert result.converged, result.attributes["verdict"]
    print(f"density {result.state[0]:.4f} +- {result.state_error[0]:.4f}")
