create role shop_owner login createdb password 'owner-password';
create role shop_app login password 'app-password';
create role notes_app login password 'notes-password';
