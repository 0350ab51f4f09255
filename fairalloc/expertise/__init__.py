"""From events to a compact model of what each reseller can sell."""
