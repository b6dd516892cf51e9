"""Gates a delegation on the delegating agent's input. Usage: delegation.py CUSTOMER TIER"""

import sys

import gate


def mailer(task: str) -> str:
    """Stands for the sub-agent."""
    return f"The mailer has done this: {task}"


def support_agent(customer: str, tier: str) -> str:
    task = {"task": f"Apologise to {customer} for the delay"}
    own_input = {"customer": customer, "tier": tier}
    try:
        task = gate.clear("local_agent", "mailer", task, parent_input=own_input, take_edits=True)
    except gate.RefusedError as refusal:
        return f"Not delegated. {refusal}"
    return mailer(**task)


if __name__ == "__main__":
    print(support_agent(*sys.argv[1:]))
