"""Forms whose integrals keep their quadrature rules."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.compute_form_data import attach_estimated_degrees, preprocess_form
from ufl.algorithms.domain_analysis import group_form_integrals

from .points import custom_rule, quadrature_rules


def with_its_quadrature(form: Any) -> Any:
    """The same form, whose integrals keep their quadrature whatever is done to them."""
    if form.empty():
        return form
    data = {
        kind: next((tags for tags in given if tags is not None), None)
        for kind, given in form.subdomain_data()[form.ufl_domain()].items()
    }
    grouped = group_form_integrals(preprocess_form(form, False), form.ufl_domains(), False)
    integrals = []
    for integral in attach_estimated_degrees(grouped).integrals():
        metadata = dict(apply_integral_scaling(integral).metadata())
        degree = int(np.max(metadata.pop("estimated_polynomial_degree")))
        if metadata.get("quadrature_degree", -1) < 0:
            metadata["quadrature_degree"] = degree
        # The compiler integrates by the points of a quadrature element, whatever the measure says.
        if rules := quadrature_rules(integral.integrand()):
            metadata |= custom_rule(*rules[0])
        integrals += [
            integral.reconstruct(
                subdomain_id="everywhere" if subdomain == "otherwise" else subdomain,
                subdomain_data=data[integral.integral_type()],
                metadata=metadata,
            )
            for subdomain in integral.subdomain_id()
        ]
    return ufl.Form(integrals)
