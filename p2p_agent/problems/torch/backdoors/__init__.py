"""Backdoors: the attack that plants one, and the audit that looks for one."""
