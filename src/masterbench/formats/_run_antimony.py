"""A script: Antimony on standard input, SBML on standard output, within ``argv[1]`` seconds."""

import sys


def main() -> None:
    if sys.platform != "win32":
        import resource

        seconds = int(sys.argv[1])
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    import antimony

    if antimony.loadAntimonyString(sys.stdin.read()) < 0:
        sys.exit(antimony.getLastError())
    sbml = antimony.getSBMLString(antimony.getMainModuleName())
    if not sbml:
        sys.exit(antimony.getLastError())
    sys.stdout.buffer.write(sbml.encode())


if __name__ == "__main__":
    main()
