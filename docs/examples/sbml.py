"""The Hopf points of a reaction network in SBML, which libroadrunner simulates.

The network is Schnakenberg's: x' = a - x + x²y, y' = b - x²y, with a = 0.1. It oscillates between
the two positive roots of b - a = (a + b)³.

    pip install libroadrunner
    python docs/examples/sbml.py
    eqfree plot sbml.h5

It takes about five seconds.
"""

import roadrunner

import eqfree_mpi as ef

SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
  <listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
  <listOfSpecies>
    <species id="x" compartment="cell" initialConcentration="1.5"/>
    <species id="y" compartment="cell" initialConcentration="0.5"/>
  </listOfSpecies>
  <listOfParameters><parameter id="a" value="0.1"/><parameter id="b" value="1"/></listOfParameters>
  <listOfReactions>
    <reaction id="exchange">
      <listOfProducts><speciesReference species="x"/></listOfProducts>
      <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
        <apply><minus/><ci>a</ci><ci>x</ci></apply>
      </math></kineticLaw>
    </reaction>
    <reaction id="feed" reversible="false">
      <listOfProducts><speciesReference species="y"/></listOfProducts>
      <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>b</ci></math></kineticLaw>
    </reaction>
    <reaction id="autocatalysis" reversible="false">
      <listOfReactants>
        <speciesReference species="x" stoichiometry="2"/><speciesReference species="y"/>
      </listOfReactants>
      <listOfProducts><speciesReference species="x" stoichiometry="3"/></listOfProducts>
      <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
        <apply><times/><ci>x</ci><ci>x</ci><ci>y</ci></apply>
      </math></kineticLaw>
    </reaction>
  </listOfReactions>
</model></sbml>"""


class Network(ef.Model):
    """The state is the concentrations of the species."""

    b = 1.5

    def __init__(self):
        self.runner = roadrunner.RoadRunner(SBML)

    def initial_state(self):
        return self.runner.model.getFloatingSpeciesInitConcentrations()

    def lift(self, state, particles, random):
        return state

    def evolve(self, state, time, random):
        self.runner["b"] = self.b
        self.runner.model.setFloatingSpeciesConcentrations(state)
        self.runner.simulate(0, time)
        return self.runner.model.getFloatingSpeciesConcentrations()

    def restrict(self, state):
        return state


if __name__ == "__main__":
    branch = ef.continuation(
        Network(), "b", (0.01, 2), names=["x", "y"], max_runs=1e4, output="sbml.h5", overwrite=True
    )
    print(branch.attributes["verdict"])
    for point in branch.bifurcations:
        print(f"{point.kind} at b = {point.parameter:.5f} +- {point.parameter_error:.5f}")
