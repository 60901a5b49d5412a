"""The numerical section of Duprez, Hélie, Privat and Vauchelet, reproduced. Run: python -m demos.paper"""
