from setuptools import find_packages, setup

# setup.cfg maps the last of these to configs/.
setup(packages=[*find_packages(include=["minimax_torch*"]), "minimax_torch._configs"])
