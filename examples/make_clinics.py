"""Write three clinics' tables of made-up patients: north.csv, east.csv and west.csv.

A stay lasts 2 days, plus 0.08 for each year of age, 1.5 in cardiology, 3 in surgery and 1 for a
smoker, give or take 1.5. The odds of being readmitted grow by half with every ten years of age, and
are doubled by smoking and by cardiology. Sex makes no difference to either. Surgery takes younger
patients, West has none, and a few ages are missing.
"""

import csv
import math

import numpy as np

DAYS = {"acute": 0.0, "cardiology": 1.5, "surgery": 3.0}
random = np.random.RandomState(0)


def patient(wards):
    smoker, sex, ward = int(random.rand() < 0.3), random.choice(["F", "M"]), random.choice(wards)
    age = random.randint(25, 65 if ward == "surgery" else 90)
    stay = 2 + 0.08 * age + DAYS[ward] + smoker + 1.5 * random.randn()
    odds = 0.25 * 1.5 ** ((age - 60) / 10) * 2 ** (smoker + (ward == "cardiology"))
    readmitted = "yes" if random.logistic() < math.log(odds) else "no"
    return ["NA" if random.rand() < 0.04 else age, sex, ward, smoker, f"{stay:.1f}", readmitted]


for clinic, patients, wards in (("north", 450, 3), ("east", 600, 3), ("west", 300, 2)):
    with open(f"{clinic}.csv", "w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["patient", "age", "sex", "ward", "smoker", "stay", "readmitted"])
        for number in range(patients):
            table.writerow([f"{clinic}-{number}", *patient(list(DAYS)[:wards])])
