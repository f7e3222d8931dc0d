"""The entry point. It imports nothing until a Ctrl-C can be caught."""


def main() -> None:
    try:
        from p2p_agent.site.command import run

        run()
    except KeyboardInterrupt:
        raise SystemExit(130) from None


if __name__ == "__main__":
    main()
