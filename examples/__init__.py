"""Example jobs. Installed as vpt_hpc.examples, where `vpt-hpc example` finds them."""
