create role frozen_owner login createdb password 'owner-password';
create role frozen_app login password 'app-password';
