"""Markdown tables on standard output."""


def say(*words):
    print(*words, flush=True)


def row(*cells):
    say("| " + " | ".join(map(str, cells)) + " |")


def table(title, *headings):
    say(f"\n### {title}\n")
    row(*headings)
    row(*["---"] * len(headings))
