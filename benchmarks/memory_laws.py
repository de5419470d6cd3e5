"""What a run costs with each kind of memory law, against a constant order."""

import time

import fracpde as fp

LAWS = {
    "order = 0.6": {"order": 0.6},
    "Prabhakar, by laplace": {"memory": [{"laplace": "s^0.8*(1 + 2*s^-0.5)^0.9"}]},
    "order = 0.5 + 0.3*x": {"order": "0.5 + 0.3*x"},
    "order = 0.9 - 0.2*t": {"order": "0.9 - 0.2*t"},
    "order = 0.9 - 0.2*t*x": {"order": "0.9 - 0.2*t*x"},
}
TURNS = 3


def main() -> None:
    mesh, boundary = fp.rectangle(1, 128), {"left": fp.Dirichlet(1)}
    for timing in ({"steps": 100}, {"tolerance": 1e-4}):
        seconds, solutions = {name: [] for name in LAWS}, {}
        for _ in range(1 + TURNS):  # The first turn compiles the kernels.
            for name, law in LAWS.items():
                problem = fp.Problem(mesh, {"u": fp.Field(diffusivity=1, boundary=boundary, **law)})
                start = time.process_time()
                solutions[name] = fp.solve(problem, end=1, times=[0.1, 1], **timing)
                seconds[name].append(time.process_time() - start)
        for name, solution in solutions.items():
            ratios = [own / plain for own, plain in zip(seconds[name], seconds["order = 0.6"], strict=True)]
            print(
                f"{timing} {name:24} CPU time × {min(ratios[1:]):.1f} to {max(ratios[1:]):.1f}, "
                f"{solution.factorisations} factorisations, a basis of {solution.basis_size}"
            )


if __name__ == "__main__":
    main()
